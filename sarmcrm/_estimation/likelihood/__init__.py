"""The terms of the objectives, and their sums as gradients, Hessians and scores."""
