"""The parts of an analysis. None knows of filters; `filters/analysis.py` puts them together.

Equations are numbered as in Popov, Mou, Sandu and Iliescu (2021):

    variate.py      the total variate, its mean and its covariance    4.1, 4.11
    prediction.py   what each ensemble predicts for the observations  4.7
    gains/          the Kalman gain                                   4.8
    update.py       the new mean, members and controls                4.9, 4.18, 4.17, 4.5a
"""
