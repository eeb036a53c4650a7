name: Cooling system as a fault tree
description: >
  Water is cooled while one of two pumps runs, three of four fans turn, and the heat exchanger is
  clear. The pumps share one fitter. The standby generator matters only while the grid is out.
time_unit: hours

parameters:
  pump_scale: 9000 h
  fitters: 1

units:
  pump_a: {life: "weibull(shape=2, scale=pump_scale)", repair: exponential(mean=36), crew: shop}
  pump_b: {life: exponential(mean=6000), repair: exponential(mean=36), crew: shop}
  fan: {count: 4, life: "weibull(shape=2.5, scale=15000)", repair: "lognormal(mean=48, sd=30)"}
  exchanger: {life: "gamma(shape=4, scale=10000)", repair: deterministic(12)}
  grid: {life: exponential(mean=4000), repair: "lognormal(mean=3, sd=4)"}
  generator: {probability: 0.02}   # it fails to start
crews: {shop: fitters}

gates:
  no_flow: pump_a and pump_b
  no_air: working(fan) < 3
  no_power: grid and generator
failed: no_flow or no_air or no_power or exchanger

measures:
  lost_cooling: mean(1 if no_flow or no_power or exchanger else 1 - working(fan)/4)
