"""What the experiments share: rivals, simulated data, timing, and tables and figures."""
