"""From the inputs, the copula and the weight to the dependency model of the target inputs.

`distribution` finds an exact map where there is one: by `tilted`, or the core's `CopulaMap`. Else
the data flow density -> survey -> sampler -> conditionals -> rosenblatt -> numerical. A weight
on the outputs must come as a function of the points, such as an emulator's.
"""
