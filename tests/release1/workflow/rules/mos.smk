# MOS and forecast 4D-Var. A study may repeat train_mos and forecast_4dvar for several rounds.


use rule nature_run as train_mos with:
    output:
        **stored("train_mos"),


use rule nature_run as apply_mos with:
    output:
        **stored("apply_mos"),


use rule nature_run as forecast_4dvar with:
    output:
        **stored("forecast_4dvar"),
