# @package _global_
rates: varying
