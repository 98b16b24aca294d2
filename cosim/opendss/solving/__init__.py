"""The AC power flow of one state of the switches. Start at `simulator`."""
