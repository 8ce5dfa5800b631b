"""Health checks: what one tests, how it connects, and when its results change a verdict."""
