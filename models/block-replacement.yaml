# A failure starts a new life while the calendar keeps running, so the two clocks differ in age.
# Try:  smp optimize block-replacement --minimize cost --vary T=2:60
format: 1
name: Block replacement
description: >-
  A component is replaced at fixed intervals whatever its age, and also whenever it fails in
  between. Replacement takes no time.

parameters:
  T: 30            # the interval between planned replacements
  shape: 2
  scale: 20
  planned_cost: 1
  failure_cost: 5

clocks:
  life: weibull(shape=shape, scale=scale)
  calendar: {every: T}

states:
  working: up

transitions:
  - {from: working, to: working, clock: life}
  - {from: working, to: working, clock: calendar, restart: [life]}

measures:
  cost: failure_cost*frequency(life) + planned_cost*frequency(calendar)
