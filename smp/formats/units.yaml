# A system described by its units. smp works out its states and transitions.
# Change this example into your own system, then run:
#   smp solve FILE      smp draw FILE -o diagram.svg      smp sensitivity FILE
# To carry on by hand where units cannot say enough: smp convert FILE -o graph.yaml
format: 1
name: Three pumps and a fitter
description: Two pumps run while a third stands by. One fitter mends them in turn.
time_unit: hours

# Numbers, or expressions of other parameters. Try other values with --set name=value.
parameters:
  pumps: 3
  fitters: 1
  pump_life: 900

# Distributions: exponential, weibull, lognormal, gamma, uniform, deterministic, mixture, scipy.NAME, ...
units:
  pump:
    count: pumps
    active: 2       # how many run at once; the rest stand by
    standby: 0      # the speed at which those age: 0 is cold, 1 is hot
    life: exponential(mean=pump_life)
    repair: lognormal(mean=24, sd=10)
    crew: shop      # without a crew, each unit has a repairer of its own

# Each crew's size. It serves units in the order in which they broke.
crews:
  shop: fitters

# working(kind) is the number that are not broken.
failed: working(pump) < 2

# Availability and the mean time to system failure are always given. These are your own:
# busy() is the mean number at work, and frequency() the failures per unit of time.
measures:
  cost: 2*pumps + 80*busy(shop) + 500*frequency(pump) + 5000*unavailability
