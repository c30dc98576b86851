"""`auto`: two schedulers that share a budget among searches, and two dispatchers that run them."""
