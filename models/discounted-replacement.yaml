# total() accumulates a cost rate, with a discount or up to a horizon.
# Try:  smp optimize discounted-replacement --minimize present_value --vary age=0:inf
format: 1
name: Discounted age replacement
description: >-
  A part is replaced when it fails or reaches a set age. Future costs are discounted, so the best
  replacement age is higher than the age that minimises the average cost per year.
source: B. Fox, Age replacement with discounting, Operations Research 14 (1966)
time_unit: years
parameters:
  age: 6
  interest: 0.07
  planned_cost: 10
  failure_cost: 45
clocks:
  life: weibull(shape=3, scale=12)
  due: deterministic(age)
states:
  in_service: up
transitions:
  - {from: in_service, to: in_service, clock: life, restart: [due]}
  - {from: in_service, to: in_service, clock: due, restart: [life]}
measures:
  cost: failure_cost*frequency(life) + planned_cost*frequency(due)
  present_value: total(cost, discount=interest)
  ten_year_budget: total(cost, horizon=10)
