"""The simulator's starts and checkers, applied to real peers over TCP."""
