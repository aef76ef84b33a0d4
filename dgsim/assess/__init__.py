"""A plan over states: loss, limits, indices, dispatch and economics."""
