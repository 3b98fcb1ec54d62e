"""The L-shaped method (Van Slyke and Wets, 1969), with a trust region and with integers."""
