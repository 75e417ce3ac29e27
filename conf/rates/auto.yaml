# @package _global_
rates: auto
