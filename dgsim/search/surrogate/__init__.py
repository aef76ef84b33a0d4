"""The models that decide what is worth solving. Their values are estimates, never reported figures."""
