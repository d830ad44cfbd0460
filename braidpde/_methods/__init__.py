"""One-step methods that advance a batch of states, behind the protocol in `protocol`."""
