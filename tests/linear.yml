plugin: Linear
