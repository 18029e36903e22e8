"""The Kalman update, the schemes built on it, and the cycling loop."""
