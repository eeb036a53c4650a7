# This is Kijima's model II. With q = 0 a repair is perfect, and as q nears 1 it becomes minimal.
# Try:  smp sweep virtual-age --vary q=0:0.9:10
format: 1
name: Imperfect repair with a virtual age
description: >-
  Each repair leaves a machine with the fraction q of the age that it had at the failure. It does
  not age while it is being repaired.
source: M. Kijima, Journal of Applied Probability 26, 1989, model II

parameters:
  q: 0.6
  shape: 2.5
  scale: 100

clocks:
  life: {time: "weibull(shape=shape, scale=scale)", resume: true}
  repair: lognormal(mean=4, sd=2)

states:
  working: up
  broken: failed

transitions:
  - {from: working, to: broken, clock: life, age: {life: q*age(life)}}
  - {from: broken, to: working, clock: repair}
