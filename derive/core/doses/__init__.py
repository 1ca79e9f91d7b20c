"""What can be done to a continuous treatment without a kernel: move it by a policy, or differentiate in it."""
