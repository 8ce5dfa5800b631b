"""The paper's algorithms, rule for rule. docs/protocol.md lists each departure."""
