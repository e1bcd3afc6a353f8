"""What reads the network: the agenda's rules, queries, and readers of facts."""
