# Pinchoff's symbols. In your own xschemrc: source FOLDER/pinchoff.tcl

append XSCHEM_LIBRARY_PATH :[file dirname [file normalize [info script]]]

namespace eval pinchoff {
    # What a symbol shows, if it was saved: the output, its label and its unit.
    variable shown {id id A  gm gm S  gds gds S  gm_id gm/id /V  vth vth V  vdsat vdsat V  ic ic {}}

    # The operating point of an instance in the schematic on show, from the raw file that is loaded.
    proc annotation {name} {
        variable shown
        # xschem sets `path` to the instances above this one, as in "x1.x2.".
        set device [expr {$::path eq "" ? $name : "n.$::path$name"}]
        set lines {}
        foreach {output label unit} $shown {
            set vector [string tolower "@$device\[$output\]"]
            # ngspice guesses from an output's name whether it is a current, a voltage or neither.
            foreach key [list $vector i($vector) v($vector)] {
                if {[info exists ::ngspice::ngspice_data($key)]} {
                    set value [format %.3g $::ngspice::ngspice_data($key)]
                    lappend lines "$label = [to_eng $value]$unit"
                }
            }
        }
        return [join $lines \n]
    }
}
