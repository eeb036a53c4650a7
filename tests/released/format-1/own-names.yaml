name: A model whose own names are words that smp may come to use
parameters: {age: 30, step: 3, year: 2, total: 5, speed: 0.25, every: 12, unreliability: 0.5}
clocks:
  stopwatch: weibull(shape=step, scale=age)
  resume: deterministic(year*every)
states: {running: up, action: down, units: failed}
transitions:
  - {from: running, to: units, clock: stopwatch}
  - {from: running, to: action, clock: resume, tags: [chance]}
  - {from: action, to: running, rate: speed}
  - {from: units, to: running, rate: speed*unreliability}
measures:
  reliability: total*fraction(running) + frequency(chance)
