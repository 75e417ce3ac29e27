"""Loops in C for the CPU, where torch would spend its time on dispatch."""
