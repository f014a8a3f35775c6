from ett_gym import policies

LEVEL = 0.5


def learn(problem, steps, seed):
    return policies.Threshold(LEVEL)
