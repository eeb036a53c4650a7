"""Step 6: chains that need ages as variables (Cox, Proc. Cambridge Phil. Soc. 51, 1955).

The process is watched whenever an age is set or lost, as is usual for piecewise deterministic
processes (Davis, Markov Models and Optimization, 1993). Our words:
- A *variable* is a clock's age, a `last` value that waits to be read, or one that a distribution
has read. - A *mode* is a state, with what is known of its variables on entry. Each is a constant,
or lies on
  an *axis*, which variables of fixed difference share.
- A *sojourn* runs from a mode until the next such event, through transitions that disturb no
variable. - The *nodes* of a mode are points on its axes. A sojourn that lands between nodes is
shared among
  them by polynomial interpolation, which makes a finite chain whose weights may be negative.
"""
