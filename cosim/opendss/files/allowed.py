"""What a model may ask of the engine. Nothing here writes a file or runs a program."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# They change the circuit, and are passed on as they are.
COMMANDS = _words("""
    clear enable disable open close reset next init get ? var setkvbase setbusxy makebuslist
    reprocessbuses rotate reduce reconductor remove setloadandgenkv updatestorage
    cleanup finishtimestep _initsnap
""")
# Of those, these only draw or ask, so the model loads though one of them fails.
OPTIONAL_COMMANDS = _words("? get setbusxy buscoords latlongcoords rotate")
# They solve it, so protection is held while they run.
SOLVING_COMMANDS = _words("""
    solve calcvoltagebases buildy allocateloads capacity
    _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
""")
# The same as another, but for a report or for threads of their own.
SYNONYMS = {"estimate": "allocateloads", "solveall": "solve", "clearall": "clear"}
SYNONYMS |= {"m": "more", "~": "more"}
# Every other command only shows, writes or runs something, and is left out; but not these.
REFUSED_COMMANDS = {
    "makeposseq": "cosim needs a model of every phase, and not a positive-sequence one",
    "obfuscate": "it changes every name",
}

OPTIONS = _words("""
    hour sec year frequency stepsize mode random number time tolerance maxiterations h loadmodel
    loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu %mean %stddev ldcurve %growth zonelock
    voltagebases algorithm trapezoidal controlmode genmult defaultdaily defaultyearly
    allocationfactors cktmodel pricesignal pricecurve basefrequency maxcontroliter keeplist
    reduceoption %normal cfactors numallociterations defaultbasefrequency loadshapeclass
    earthmodel neglectloady miniterations keepload zmag seasonrating seasonsignal
    longlinecorrection
""")
# Any other mode is a study of its own, and some of those write files. It becomes a snapshot.
MODES = {"da": "daily", "y": "yearly", "du": "dutycycle", "di": "direct", "t": "time"}
MODES |= {"pe": "daily"}  # a peak day follows the daily shapes

# Classes with no property that names a file or a library, or that writes.
PLAIN_CLASSES = _words("""
    linecode tcc_curve wiredata cndata tsdata linespacing linegeometry xfmrcode line vsource
    isource vccs load transformer capacitor reactor fault dynamicexp gendispatcher
    storagecontroller relay recloser fuse swtcontrol upfc upfccontrol espvlcontrol gicsource
    autotrans invcontrol expcontrol gicline gictransformer vsconverter sensor
""")  # a relay's DebugTrace goes to the event log, which is in memory
# Classes whose properties are checked one by one, against the three lists below.
CHECKED_CLASSES = _words("""
    loadshape tshape priceshape xycurve growthshape spectrum regcontrol capcontrol generator
    storage pvsystem indmach012 monitor energymeter
""")
# They change no power flow, and are left out whatever is wrong with them.
IGNORED_CLASSES = _words("monitor spectrum")
# So are these, unless the model has a command that changes the circuit by their readings or zones.
METER_CLASSES = _words("energymeter sensor")
METERED_COMMANDS = _words("allocateloads capacity reduce remove reconductor")
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
# The first writes a file. The second only saves memory, and can kill the engine.
DROPPED_PROPERTIES = _words("debugtrace memorymapping")
# Below 1, each of these kills the engine.
COUNTED_FROM_ONE = _words("windings winding tapwinding terminal monitoredterm switchedterm")
FILE_PROPERTIES = _words("csvfile pqcsvfile sngfile dblfile")
# For each class with an Action, the first letters of those that write nothing.
ACTIONS = {"loadshape": "n", "energymeter": "acrt"}

# Defining one of these a second time is no mistake: it is how a library entry is changed.
LIBRARY_CLASSES = _words("""
    linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata cndata
    tsdata linespacing linegeometry xfmrcode dynamicexp
""")
