# @package _global_
rates: constant
