"""Pure array code. Nothing here knows about models."""
