G {}
V {}
S {}
E {}
N 60 -560 200 -560 {}
N 200 -560 400 -560 {}
N 400 -560 680 -560 {}
C {lab_pin.sym} 60 -560 0 0 {name=l1 lab=vdd}
C {vsource.sym} 60 -330 0 0 {name=Vdd value=1.2}
N 60 -560 60 -360 {}
N 60 -300 60 -80 {}
N 60 -80 200 -80 {}
N 200 -80 540 -80 {}
N 540 -80 840 -80 {}
C {gnd.sym} 60 -80 0 0 {name=l2 lab=0}
C {isource.sym} 200 -330 0 0 {name=Ibias value=20u}
N 200 -560 200 -360 {}
N 200 -300 200 -220 {}
N 200 -220 200 -190 {}
C {pinchoff_nmos.sym} 220 -160 0 1 {name=Nbias model=sg13g2_lv_n w=8u l=2u nf=2 m=1}
N 200 -160 200 -130 {}
N 200 -130 200 -80 {}
N 200 -220 280 -220 {}
N 280 -220 280 -160 {}
N 240 -160 280 -160 {}
N 280 -160 500 -160 {}
C {lab_pin.sym} 280 -220 0 1 {name=l3 lab=bias}
C {pinchoff_nmos.sym} 520 -160 0 0 {name=Ntail model=sg13g2_lv_n w=8u l=2u nf=2 m=1}
N 540 -160 540 -130 {}
N 540 -130 540 -80 {}
N 540 -240 540 -190 {}
N 400 -290 400 -240 {}
N 400 -240 540 -240 {}
N 540 -240 680 -240 {}
N 680 -290 680 -240 {}
C {lab_pin.sym} 680 -240 0 1 {name=l4 lab=tail}
C {pinchoff_nmos.sym} 380 -320 0 0 {name=Nin1 model=sg13g2_lv_n w=8u l=1u nf=2 m=1}
C {pinchoff_nmos.sym} 700 -320 0 1 {name=Nin2 model=sg13g2_lv_n w=8u l=1u nf=2 m=1}
N 400 -320 540 -320 {}
N 540 -320 680 -320 {}
C {gnd.sym} 540 -320 0 0 {name=l5 lab=0}
N 340 -320 360 -320 {}
C {lab_pin.sym} 340 -320 0 0 {name=l6 lab=inp}
C {pinchoff_pmos.sym} 420 -490 0 1 {name=Nload1 model=sg13g2_lv_p w=8u l=1u nf=2 m=1}
C {pinchoff_pmos.sym} 660 -490 0 0 {name=Nload2 model=sg13g2_lv_p w=8u l=1u nf=2 m=1}
N 400 -560 400 -520 {}
N 400 -520 400 -490 {}
N 680 -560 680 -520 {}
N 680 -520 680 -490 {}
N 400 -460 400 -410 {}
N 400 -410 400 -350 {}
N 400 -410 480 -410 {}
N 480 -490 480 -410 {}
N 440 -490 480 -490 {}
N 480 -490 640 -490 {}
C {lab_pin.sym} 480 -410 0 1 {name=l7 lab=mirror}
N 680 -460 680 -390 {}
N 680 -390 680 -350 {}
N 680 -390 760 -390 {}
N 760 -390 840 -390 {}
N 840 -390 840 -270 {}
N 760 -390 760 -320 {}
N 720 -320 760 -320 {}
C {lab_pin.sym} 840 -390 0 1 {name=l8 lab=out}
C {capa.sym} 840 -240 0 0 {name=Cload value=1p m=1}
N 840 -210 840 -80 {}
N 840 -80 960 -80 {}
N 960 -130 960 -80 {}
C {vsource.sym} 960 -160 0 0 {name=Vin value="dc 0.7 ac 1"}
N 960 -220 960 -190 {}
C {lab_pin.sym} 960 -220 0 0 {name=l9 lab=inp}
C {netlist.sym} 1120 -560 0 0 {name=simulation value=".include sg13g2_lv.lib
.control
pre_osdi ./pinchoff.osdi
save all
foreach device nbias ntail nin1 nin2 nload1 nload2
  foreach output id gm gds gm_id vth vdsat ic
    save @\{$device\}[\{$output\}]
  end
end
op
write example.raw
ac dec 20 1k 1g
meas ac bandwidth when vdb(out)=-3
.endc"}
T {A five-transistor amplifier, as a unity-gain buffer} 60 -660 0 0 0.5 0.5 {}
T {Netlist, Simulate, and then Simulation > Annotate Operating Point} 60 -620 0 0 0.3 0.3 {}
