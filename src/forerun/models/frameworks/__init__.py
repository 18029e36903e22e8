"""Users' functions in JAX or PyTorch, which supply their own derivatives. Neither is imported until then."""
