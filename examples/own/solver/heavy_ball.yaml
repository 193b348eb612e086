_target_: heavy_ball.HeavyBall
beta: 1e-3
momentum: 0.9
