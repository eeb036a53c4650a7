# Try:  smp transient bridge-network --to 3000 --plot reliability.svg
#       smp importance bridge-network --at 500
name: Bridge network as a block diagram
description: >
  Two feeders reach two lines, each directly or over a tie in the middle. Nothing is repaired.
time_unit: hours

parameters:
  mission: 500 h

units:
  feeder_a: {life: "weibull(shape=1.5, scale=1200)"}
  feeder_b: {life: "weibull(shape=1.5, scale=1600)"}
  tie: {life: exponential(mean=3000)}
  line_a: {life: "weibull(shape=3, scale=1000)"}
  line_b: {life: "lognormal(mean=2000, sd=900)"}

blocks:
  source: [feeder_a, feeder_b]
  feeder_a: [line_a, tie]
  feeder_b: [line_b, tie]
  tie: [line_a, line_b]
  line_a: [sink]
  line_b: [sink]

measures:
  mission_reliability: reliability(mission)
