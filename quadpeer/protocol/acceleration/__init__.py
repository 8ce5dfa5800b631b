"""The paper's algorithms as the daemon runs them: the same invariants, in far fewer steps."""
