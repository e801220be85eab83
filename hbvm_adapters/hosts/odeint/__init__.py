"""The front end that replaces `scipy.integrate.odeint`."""
