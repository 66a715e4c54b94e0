"""The methods: each wires parts together into `init` and `step`."""
