"""The exact engine.

Vocabulary:

- A *regeneration* is an entry to a state at which no ageing clock carries over and no `last`
  value waits to be used. A *start* is a state that can be entered so.
- A *period* runs from one regeneration to the next. All its ageing clocks have the same age.
- A *level* is a set of clocks that run together. Within a period, clocks only drop out.
- An *activity* is the time spent in a state, or the firings of one clock in one state. Every
  arrow's flow is its weight times one activity, its *driver*.
- The *kernel* holds the mean of every activity over a period from every start.
- A *dependent* is the rest of a period after a clock fires and one that reads its length begins.
"""
