format: 1
name: Pump station
description: >-
  Two pumps must run, and the others stand by. They feed one valve. The same fitters repair the
  pumps and the valve in the order in which they failed. Nothing wears while the station is stopped.
  Which numbers of pumps and fitters cost least?
time_unit: hours
parameters:
  pumps: 3
  fitters: 1
  warmth: 0.1
  pump_life: 900
  pump_repair: 24
  valve_life: 20000
units:
  pump:
    count: pumps
    active: 2
    standby: warmth
    life: exponential(mean=pump_life)
    repair: lognormal(mean=pump_repair, sd=10)
    crew: shop
  valve:
    life: exponential(mean=valve_life)
    repair: deterministic(4)
    crew: shop
crews:
  shop: fitters
rest_when_failed: true
failed: working(pump) < 2 or working(valve) < 1
measures:
  cost: 2*pumps + 3*fitters + 80*busy(shop) + 500*frequency(pump) + 5000*unavailability
