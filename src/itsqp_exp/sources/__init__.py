"""What code a result came from: digests of it, its text and its commit."""
