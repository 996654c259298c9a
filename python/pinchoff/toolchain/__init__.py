"""Finding, fetching and running the Verilog-A compiler and ngspice's builds."""
