"""What a plan must keep: limits on each solution, hours of reverse flow, and caps on nameplate."""
