# The layouts that Forerun knows. A table has the first that fits it. A user's own file has this form too.
#
# By what a table is known (each text is matched in whole, as it stands or as a regular expression):
#   signs          headers that it must have
#   without        headers that it must not have
#   cells          by header, what all its filled cells must be
#   confirm        a test in decoders.py
#   first_line     of a file without a header; then `header` is supplied, or `refusal` is the advice
# What it means:
#   roles          the headers of time, date, hour, station, lat, lon, variable, value and so on
#   drop           headers that are not read
#   timezone, standard_time
#   columns        by header: is, units, period, ends_after (from the row's time to the period's end), codes
#   flags          by header, in which {} is any column: its `good` or `bad` codes, and which columns it is `of`
#   decoder        a function in decoders.py
#   note           for the user

NOAA's LCD:
  signs: &lcd_signs [DATE, Hourly(DryBulbTemperature|WindSpeed|Precipitation|DewPointTemperature)]
  confirm: american_lcd
  standard_time: true
  columns:
    HourlyDryBulbTemperature: {is: t2m, units: degF}
    HourlyDewPointTemperature: {is: d2m, units: degF}
    HourlyRelativeHumidity: {is: rh, units: "%"}
    HourlyWindSpeed: {is: ws10, units: mph}
    HourlyWindGustSpeed: {is: gust, units: mph}
    HourlyWindDirection: {is: wdir, units: degree, codes: {VRB: missing}}
    HourlySeaLevelPressure: {is: msl, units: inHg}
    HourlyStationPressure: {is: sp, units: inHg}
    HourlyPrecipitation: {is: tp, units: inch, period: 1h, codes: {T: 0}}
  # Only a routine METAR has a whole hour's rain.
  flags: &lcd_flags
    REPORT_TYPE: {of: HourlyPrecipitation, good: FM-15}

NOAA's LCD in metric units:
  signs: *lcd_signs
  standard_time: true
  columns:
    HourlyDryBulbTemperature: {is: t2m, units: degC}
    HourlyDewPointTemperature: {is: d2m, units: degC}
    HourlyRelativeHumidity: {is: rh, units: "%"}
    # The wind's units are left open, to be checked against the forecast.
    HourlyWindSpeed: {is: ws10}
    HourlyWindGustSpeed: {is: gust}
    HourlyWindDirection: {is: wdir, units: degree, codes: {VRB: missing}}
    HourlySeaLevelPressure: {is: msl, units: hPa}
    HourlyStationPressure: {is: sp, units: hPa}
    HourlyPrecipitation: {is: tp, units: mm, period: 1h, codes: {T: 0}}
  flags: *lcd_flags

NOAA's ISD:
  signs: [DATE, WND|TMP|DEW|SLP|AA1]
  confirm: isd_codes
  timezone: UTC
  decoder: isd_groups
  columns:
    TMP: {is: t2m, units: 0.1 degC}
    DEW: {is: d2m, units: 0.1 degC}
    SLP: {is: msl, units: 0.1 hPa}
    VIS: {is: visibility, units: m}
    OC1: {is: gust, units: 0.1 m/s}
    WND direction: {is: wdir, units: degree}
    WND speed: {is: ws10, units: 0.1 m/s}

NOAA's ISD Lite:
  first_line: '(?=.{61}$)\d{4}( \d\d){3}( +-?\d+){8}'
  header: year month day hour TMP DEW SLP direction speed sky_code AA_1h AA_6h
  signs: [sky_code, AA_6h]
  timezone: UTC
  columns:
    TMP: {is: t2m, units: 0.1 degC}
    DEW: {is: d2m, units: 0.1 degC}
    SLP: {is: msl, units: 0.1 hPa}
    direction: {is: wdir, units: degree}
    speed: {is: ws10, units: 0.1 m/s}
    AA_1h: {is: tp, units: 0.1 mm, period: 1h, codes: {-1: 0}}
    AA_6h: {is: tp, units: 0.1 mm, period: 6h, codes: {-1: 0}}

NOAA's ISD in fixed columns:
  first_line: '\d{4}\w{6}\d{17}.[+-]\d{5}[+-]\d{6}.*'
  refusal: take the same station from Global Hourly, as CSV

NOAA's GSOD:
  signs: [DATE, TEMP, TEMP_ATTRIBUTES|MXSPD|FRSHTT]
  timezone: UTC
  columns:
    TEMP: {is: t2m, units: degF, period: 24h, ends_after: 24h, codes: {9999.9: missing}}
    DEWP: {is: d2m, units: degF, period: 24h, ends_after: 24h, codes: {9999.9: missing}}
    SLP: {is: msl, units: hPa, period: 24h, ends_after: 24h, codes: {9999.9: missing}}
    WDSP: {is: ws10, units: kt, period: 24h, ends_after: 24h, codes: {999.9: missing}}
    GUST: {is: gust, units: kt, period: 24h, ends_after: 24h, codes: {999.9: missing}}
    VISIB: {is: visibility, units: mile, period: 24h, ends_after: 24h, codes: {999.9: missing}}
    PRCP: {is: tp, units: inch, period: 24h, ends_after: 24h, codes: {99.99: missing}}
    MAX: {units: degF, codes: {9999.9: missing}}
    MIN: {units: degF, codes: {9999.9: missing}}
    MXSPD: {units: kt, codes: {999.9: missing}}
    SNDP: {units: inch, codes: {999.9: missing}}
  # The other letters mark the reports of less than a day, or none.
  flags:
    PRCP_ATTRIBUTES: {of: PRCP, good: [D, F, G]}

# GHCN-Daily comes in three sets of units, which only the decimals of its rain tell apart.
NOAA's GHCN-Daily in tenths:
  signs: [STATION, DATE, PRCP, PRCP_ATTRIBUTES]
  cells: {PRCP: '\d+', TMAX: '-?\d+', TAVG: '-?\d+'}
  note: &ghcn_days its days are each station's own, and are taken to run from 00 to 24 h
  columns:
    PRCP: {is: tp, units: 0.1 mm, period: 24h, ends_after: 24h}
    TAVG: {is: t2m, units: 0.1 degC, period: 24h, ends_after: 24h}
    AWND: {is: ws10, units: 0.1 m/s, period: 24h, ends_after: 24h}
    TMAX: {units: 0.1 degC}
    TMIN: {units: 0.1 degC}
  # The second of the attributes is empty unless a check has failed.
  flags: &ghcn_flags
    "{}_ATTRIBUTES": {bad: '[^,]*,[A-Z],.*'}

NOAA's GHCN-Daily in American units:
  signs: &ghcn_signs [STATION, DATE, PRCP, NAME|TMAX|TAVG|SNWD|PRCP_ATTRIBUTES]
  cells: {STATION: &ghcn_station '(GHCND:)?[A-Z]{2}\w{9}', PRCP: '\d+\.\d\d', TMAX: '-?\d+', TAVG: '-?\d+'}
  note: *ghcn_days
  columns:
    PRCP: {is: tp, units: inch, period: 24h, ends_after: 24h}
    TAVG: {is: t2m, units: degF, period: 24h, ends_after: 24h}
    AWND: {is: ws10, units: mph, period: 24h, ends_after: 24h}
    TMAX: {units: degF}
    TMIN: {units: degF}
  flags: *ghcn_flags

NOAA's GHCN-Daily in metric units:
  signs: *ghcn_signs
  cells: {STATION: *ghcn_station, PRCP: '\d+\.\d', TMAX: '-?\d+\.\d', TAVG: '-?\d+\.\d'}
  note: *ghcn_days
  columns:
    PRCP: {is: tp, units: mm, period: 24h, ends_after: 24h}
    TAVG: {is: t2m, units: degC, period: 24h, ends_after: 24h}
    AWND: {is: ws10, units: m/s, period: 24h, ends_after: 24h}
    TMAX: {units: degC}
    TMIN: {units: degC}
  flags: *ghcn_flags

# The yearly files mark a gap by as many nines as fill the column.
NOAA's NDBC:
  signs: ["YY(YY)?", MM, DD, hh, "(WSPD|WVHT|ATMP)( .*)?"]
  timezone: UTC
  columns:
    WSPD: {is: ws10, units: m/s, codes: {99: missing}}
    GST: {is: gust, units: m/s, codes: {99: missing}}
    WDIR: {is: wdir, units: degree, codes: {999: missing}}
    WD: {is: wdir, units: degree, codes: {999: missing}}
    WVHT: {is: swh, units: m, codes: {99: missing}}
    PRES: {is: msl, units: hPa, codes: {9999: missing}}
    BAR: {is: msl, units: hPa, codes: {9999: missing}}
    ATMP: {is: t2m, units: degC, codes: {999: missing}}
    WTMP: {is: sst, units: degC, codes: {999: missing}}
    DEWP: {is: d2m, units: degC, codes: {999: missing}}
    VIS: {is: visibility, units: nmi, codes: {99: missing}}
    DPD: {codes: {99: missing}}
    APD: {codes: {99: missing}}
    TIDE: {codes: {99: missing}}
    MWD: {codes: {999: missing}}

NREL's TMY3:
  signs: [Date (MM/DD/YYYY), Time (HH:MM), GHI (W/m^2), Dry-bulb (C)]
  standard_time: true
  decoder: tmy3_title
  columns:
    GHI: {is: ssrd, units: W/m2, period: 1h}
    Dry-bulb: {is: t2m, units: degC, codes: {-9900: missing}}
    Dew-point: {is: d2m, units: degC, codes: {-9900: missing}}
    RHum: {is: rh, units: "%", codes: {-9900: missing}}
    Wspd: {is: ws10, units: m/s, codes: {-9900: missing}}

# Elsewhere these abbreviations have other meanings.
the USGS:
  signs: [agency_cd, site_no, tz_cd]
  drop: agency_cd
  columns:
    tz_cd: {codes: {AST: "-04:00", EST: "-05:00", CDT: "-05:00", CST: "-06:00", MST: "-07:00", PST: "-08:00"}}

# KNMI stamps an hour at its end, and a day at its beginning. A table with decimals has been converted.
# Its codes are -1 for a trace, 990 for a variable wind, and 9 for a sky that cannot be seen.
KNMI:
  signs: [STN, YYYYMMDD, HH?]
  cells: &knmi_tenths {T: "[^.]*", TG: "[^.]*", RH: "[^.]*", FF: "[^.]*", FH: "[^.]*"}
  roles: {hour: H}
  timezone: UTC
  decoder: knmi_positions
  columns:
    T: {is: t2m, units: 0.1 degC}
    TD: {is: d2m, units: 0.1 degC}
    FF: {is: ws10, units: 0.1 m/s}
    FH: {is: ws10, units: 0.1 m/s, period: 1h}
    FX: {is: gust, units: 0.1 m/s, period: 1h}
    DD: {is: wdir, units: degree, codes: {990: missing}}
    P: {is: msl, units: 0.1 hPa}
    U: {is: rh, units: "%"}
    N: {is: tcc, units: okta, codes: {9: missing}}
    RH: {is: tp, units: 0.1 mm, period: 1h, codes: {-1: 0}}
    Q: {is: ssrd, units: J/cm2, period: 1h}
    SQ: {is: sund, units: 0.1 h, period: 1h, codes: {-1: 0}}
    R: {is: none}  # whether it rained, and not the relative humidity
    S: {is: none}  # whether it snowed

KNMI by days:
  signs: [STN, YYYYMMDD]
  without: HH?
  cells: *knmi_tenths
  timezone: UTC
  decoder: knmi_positions
  columns:
    TG: {is: t2m, units: 0.1 degC, period: 24h, ends_after: 24h}
    FG: {is: ws10, units: 0.1 m/s, period: 24h, ends_after: 24h}
    FXX: {is: gust, units: 0.1 m/s, period: 24h, ends_after: 24h}
    PG: {is: msl, units: 0.1 hPa, period: 24h, ends_after: 24h}
    UG: {is: rh, units: "%", period: 24h, ends_after: 24h}
    NG: {is: tcc, units: okta, period: 24h, ends_after: 24h, codes: {9: missing}}
    RH: {is: tp, units: 0.1 mm, period: 24h, ends_after: 24h, codes: {-1: 0}}
    Q: {is: ssrd, units: J/cm2, period: 24h, ends_after: 24h}
    SQ: {is: sund, units: 0.1 h, period: 24h, ends_after: 24h, codes: {-1: 0}}
    TX: {units: 0.1 degC}
    TN: {units: 0.1 degC}
    SP: {is: none}  # the share of the possible sunshine, and not the surface pressure

DWD by days:
  signs: [STATIONS_ID, MESS_DATUM, TMK]
  timezone: UTC
  columns:
    TMK: {is: t2m, units: degC, period: 24h, ends_after: 24h}
    FM: {is: ws10, units: m/s, period: 24h, ends_after: 24h}
    FX: {is: gust, units: m/s, period: 24h, ends_after: 24h}
    UPM: {is: rh, units: "%", period: 24h, ends_after: 24h}
    NM: {is: tcc, units: okta, period: 24h, ends_after: 24h}
    PM: {is: sp, units: hPa, period: 24h, ends_after: 24h}
    RSK: {is: tp, units: mm, period: 24h, ends_after: 30h}  # from about 06 UTC to 06 UTC of the next day
    SDK: {is: sund, units: h, period: 24h, ends_after: 24h}
    TXK: {units: degC}
    TNK: {units: degC}

SMHI:
  signs: ['(Till Datum )?Tid \(UTC\)', Kvalitet|Lufttemperatur|Nederbördsmängd]
  # The remarks beside the values, the empty column before them, and the day for which a period stands.
  drop: (Tidsutsnitt|column |Representativ).*
  decoder: smhi_titles
  columns:
    Lufttemperatur: {is: t2m}
    Daggpunktstemperatur: {is: d2m}
    Vindhastighet: {is: ws10}
    Vindriktning: {is: wdir}
    Byvind: {is: gust}
    Relativ Luftfuktighet: {is: rh}
    Nederbördsmängd: {is: tp}
    Total molnmängd: {is: tcc}
    Lufttryck reducerat havsytans nivå: {is: msl}
    Global Irradians (svenska stationer): {is: ssrd}
    Sikt: {is: visibility}

# A name's seventh letter is its period: s an instant, z ten minutes, h an hour, d a day. An hour is stamped
# at its end, and a day at its beginning.
MeteoSwiss:
  signs: [station_abbr|stn, '[a-z][a-z\d]{2}(\d{3}|qff|sta)[szhd][01]']
  timezone: UTC
  columns:
    tre200s0: {is: t2m, units: degC}
    tre200h0: {is: t2m, units: degC, period: 1h}
    tre200d0: {is: t2m, units: degC, period: 24h, ends_after: 24h}
    tde200s0: {is: d2m, units: degC}
    tde200h0: {is: d2m, units: degC, period: 1h}
    ure200s0: {is: rh, units: "%"}
    ure200h0: {is: rh, units: "%", period: 1h}
    ure200d0: {is: rh, units: "%", period: 24h, ends_after: 24h}
    fkl010z0: {is: ws10, units: m/s}
    fkl010h0: {is: ws10, units: m/s, period: 1h}
    fkl010d0: {is: ws10, units: m/s, period: 24h, ends_after: 24h}
    fu3010z0: {is: ws10, units: km/h}
    fu3010h0: {is: ws10, units: km/h, period: 1h}
    fkl010z1: {is: gust, units: m/s, period: 10min}
    fkl010h1: {is: gust, units: m/s, period: 1h}
    fu3010z1: {is: gust, units: km/h, period: 10min}
    fu3010h1: {is: gust, units: km/h, period: 1h}
    dkl010z0: {is: wdir, units: degree}
    dkl010h0: {is: wdir, units: degree, period: 1h}
    pp0qffs0: {is: msl, units: hPa}
    pp0qffh0: {is: msl, units: hPa, period: 1h}
    prestas0: {is: sp, units: hPa}
    prestah0: {is: sp, units: hPa, period: 1h}
    rre150z0: {is: tp, units: mm, period: 10min}
    rre150h0: {is: tp, units: mm, period: 1h}
    rre150d0: {is: tp, units: mm, period: 24h, ends_after: 30h}  # from 06 UTC to 06 UTC of the next day
    rka150d0: {is: tp, units: mm, period: 24h, ends_after: 24h}
    gre000z0: {is: ssrd, units: W/m2, period: 10min}
    gre000h0: {is: ssrd, units: W/m2, period: 1h}
    sre000z0: {is: sund, units: min, period: 10min}
    sre000h0: {is: sund, units: min, period: 1h}

Environment Canada's API:
  signs: [&canada_sign Climate ID|Temp Flag|CLIMATE_IDENTIFIER, UTC_DATE]
  roles: {time: UTC_DATE, lat: y, lon: x}
  drop: [ID, LOCAL_.*]  # ID names the report, and would pass for the station.
  # The headers of the climate archive's files, and in capitals those of the API where they differ.
  columns: &canada_columns
    Temp: {is: t2m, units: degC}
    Dew Point Temp: {is: d2m, units: degC}
    Rel Hum: {is: rh, units: "%"}
    RELATIVE_HUMIDITY: {is: rh, units: "%"}
    Wind Spd: {is: ws10, units: km/h}
    WIND_SPEED: {is: ws10, units: km/h}
    Wind Dir: {is: wdir, units: 10s deg}
    WIND_DIRECTION: {is: wdir, units: 10s deg}
    Stn Press: {is: sp, units: kPa}
    STATION_PRESSURE: {is: sp, units: kPa}
    Precip. Amount: {is: tp, units: mm, period: 1h}
    Visibility: {is: visibility, units: km}
  # Accumulated over several days (A, F), of an uncertain amount (C, L), or missing.
  flags: &canada_flags
    "{} Flag": {bad: [A, C, F, L, M]}

Environment Canada:
  signs: [*canada_sign, 'Time( \(\w+\))?']
  without: .*UTC.*
  standard_time: true
  columns: *canada_columns
  flags: *canada_flags

Environment Canada in UTC:
  signs: [*canada_sign, 'Time( \(\w+\))?']
  columns: *canada_columns
  flags: *canada_flags

Environment Canada by days:
  signs: [Date/Time, Mean Temp Flag|Total Precip Flag]
  note: its days are each station's own, and are taken to run from 00 to 24 h
  columns:
    Mean Temp: {is: t2m, units: degC, period: 24h, ends_after: 24h}
    Total Precip: {is: tp, units: mm, period: 24h, ends_after: 24h}
  flags: *canada_flags

Meteostat by days:
  first_line: '\d{4}-\d\d-\d\d(,-?[\d.]*){10}'
  header: date,tavg,tmin,tmax,prcp,snow,wdir,wspd,wpgt,pres,tsun
  signs: [&meteostat_values temp|tavg|wspd|prcp, &meteostat_sign coco|wpgt|(temp|wspd|prcp)_source, tavg|tmin|tmax|day]
  without: hour
  columns:
    tavg: {is: t2m, units: degC, period: 24h, ends_after: 24h}
    temp: {is: t2m, units: degC, period: 24h, ends_after: 24h}
    dwpt: {is: d2m, units: degC, period: 24h, ends_after: 24h}
    rhum: {is: rh, units: "%", period: 24h, ends_after: 24h}
    wdir: {is: wdir, units: degree, period: 24h, ends_after: 24h}
    wspd: {is: ws10, units: km/h, period: 24h, ends_after: 24h}
    wpgt: {is: gust, units: km/h, period: 24h, ends_after: 24h}
    pres: {is: msl, units: hPa, period: 24h, ends_after: 24h}
    cldc: {is: tcc, units: okta, period: 24h, ends_after: 24h}
    prcp: {is: tp, units: mm, period: 24h, ends_after: 24h}
    tsun: {is: sund, units: min, period: 24h, ends_after: 24h}
    tmin: {units: degC}
    tmax: {units: degC}
  # Meteostat fills gaps from models, which only its columns of sources show.
  flags: &meteostat_flags
    "{}_source": {bad: .*(forecast|mosmix|model).*}

Meteostat:
  first_line: '\d{4}-\d\d-\d\d,\d\d?(,-?[\d.]*){11}'
  header: date,hour,temp,dwpt,rhum,prcp,snow,wdir,wspd,wpgt,pres,tsun,coco
  signs: [*meteostat_values, *meteostat_sign]
  columns:
    temp: {is: t2m, units: degC}
    dwpt: {is: d2m, units: degC}
    rhum: {is: rh, units: "%"}
    wdir: {is: wdir, units: degree}
    wspd: {is: ws10, units: km/h}
    wpgt: {is: gust, units: km/h}
    pres: {is: msl, units: hPa}
    prcp: {is: tp, units: mm, period: 1h}
    tsun: {is: sund, units: min, period: 1h}
  flags: *meteostat_flags

the Iowa Mesonet:
  signs: ['valid(\(.*\))?', station, "tmp[fc]|dwp[fc]|sknt|sped|drct|relh|p01[im]"]
  decoder: iowa_rain
  columns:
    tmpf: {is: t2m, units: degF}
    tmpc: {is: t2m, units: degC}
    dwpf: {is: d2m, units: degF}
    dwpc: {is: d2m, units: degC}
    relh: {is: rh, units: "%"}
    sknt: {is: ws10, units: kt}
    sped: {is: ws10, units: mph}
    gust: {is: gust, units: kt}
    gust_mph: {is: gust, units: mph}
    drct: {is: wdir, units: degree}
    mslp: {is: msl, units: hPa}
    vsby: {is: visibility, units: mile}
    p01i: {is: tp, units: inch, period: 1h, codes: &iowa_traces {T: 0, 0.0001: 0}}
    p01m: {is: tp, units: mm, period: 1h, codes: *iowa_traces}
