def differentiable(run, form, request, smoothing):
    return run(form, request)
