"""What every node shares: its process, parameters, subscriptions and diagnostics."""
