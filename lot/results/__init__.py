"""What a user gets back: the plan, the transport and the verdict on it."""
