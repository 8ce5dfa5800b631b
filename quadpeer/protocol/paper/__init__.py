"""The paper's algorithms, rule for rule. docs/internals/protocol.md lists each departure."""
