# The defaults of qrjax/ppo/config.py, which scale with the chain.
