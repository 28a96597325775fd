"""The critic and the actor of policy iteration: an expansion that grows, and the action that is greedy against it."""
