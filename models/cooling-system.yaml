# Try:  smp cutsets cooling-system
#       smp importance cooling-system --measure lost_cooling
#       smp draw cooling-system --numbers -o tree.svg
name: Cooling system as a fault tree
description: >
  Water is cooled while one of two pumps runs, three of four fans turn, and the heat exchanger is
  clear. The pumps share one fitter. The standby generator matters only while the grid is out.
time_unit: hours

parameters:
  pump_life: 8000 h
  fitters: 1

units:
  pump_a: {life: exponential(mean=pump_life), repair: exponential(mean=36), crew: shop}
  pump_b: {life: exponential(mean=6000), repair: exponential(mean=36), crew: shop}
  fan: {count: 4, life: exponential(mean=13000), repair: exponential(mean=48)}
  exchanger: {life: "erlang(stages=3, rate=3/40000)", repair: exponential(mean=12)}
  grid: {life: exponential(mean=4000), repair: exponential(mean=3)}
  generator: {probability: 0.02}   # it fails to start
crews: {shop: fitters}

gates:
  no_flow: pump_a and pump_b
  no_air: working(fan) < 3
  no_power: grid and generator
failed: no_flow or no_air or no_power or exchanger

measures:
  lost_cooling: mean(1 if no_flow or no_power or exchanger else 1 - working(fan)/4)
