# @package _global_
rates: fixed_birth
