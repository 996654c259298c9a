"""Circuit campaigns: a netlist's measurements over conditions, judged against limits."""
