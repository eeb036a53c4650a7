# Two clocks race, and whichever fires first renews the component.
# Try:  smp optimize age-replacement --minimize cost --vary age=0:inf
format: 1
name: Age replacement of a Weibull component
description: >-
  A component that wears out is replaced when it fails or when it reaches a set age, whichever
  comes first. Replacement takes no time, and costs more after a failure.
source: Sanjay Gupta and Suresh Kumar Gupta, Int. J. Mech. Eng. & Rob. Res., 2013, equation 45
time_unit: days

parameters:
  shape: 3           # above 1 the component wears out
  scale: 150
  age: 100           # the planned replacement age; inf for never
  planned_cost: 20
  failure_cost: 80

clocks:
  life: weibull(shape=shape, scale=scale)
  due: deterministic(age)

states:
  working: up
  broken: failed

transitions:
  - {from: working, to: broken, clock: life}
  # The state stays the same, so without `restart` the life would keep its age.
  - {from: working, to: working, clock: due, restart: [life]}
  # A transition with no rate or clock is taken at once.
  - {from: broken, to: working}

measures:
  cost: failure_cost*frequency(life) + planned_cost*frequency(due)
