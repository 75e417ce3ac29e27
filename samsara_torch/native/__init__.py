"""Loops in C for the CPU, where torch would spend its time on dispatch. Each has a twin in torch."""
