* Transistors of the toy process, in micrometres. Each has a short and a long bin.
.option scale=1u
.param sw_mismatch=0 sw_global=0
.param global_dvth={sw_global*agauss(0,0.015,1)}

.param nfet_avt=0.004
.subckt toy_nfet d g s b w=1 l=1 nf=1 ad=0 as=0 pd=0 ps=0 nrd=0 nrs=0 sa=0 sb=0
m0 d g s b nch w={w} l={l} nf={nf} ad={ad} as={as} pd={pd} ps={ps} nrd={nrd} nrs={nrs}
+ sa={sa} sb={sb} delvto={sw_mismatch*nfet_avt*agauss(0,1,1)/sqrt(w*l)}
.ends
.model nch.1 nmos level=14 version=4.8 lmin=0.2u lmax=1u wmin=0.5u wmax=8.001u
+ toxe=4n toxp=4n toxm=4n u0=0.035 dvt0=0.5 ku0=-2e-8 saref=1u sbref=1u
+ vth0={(0.45+nfet_dvth+global_dvth)}
.model nch.2 nmos level=14 version=4.8 lmin=1u lmax=4.001u wmin=0.5u wmax=8.001u
+ toxe=4n toxp=4n toxm=4n u0=0.035 dvt0=0.5 ku0=-2e-8 saref=1u sbref=1u
+ vth0={(0.45+nfet_dvth+global_dvth)}

.param pfet_avt=0.005
.subckt toy_pfet d g s b w=1 l=1 nf=1 ad=0 as=0 pd=0 ps=0 nrd=0 nrs=0 sa=0 sb=0
m0 d g s b pch w={w} l={l} nf={nf} ad={ad} as={as} pd={pd} ps={ps} nrd={nrd} nrs={nrs}
+ sa={sa} sb={sb} delvto={sw_mismatch*pfet_avt*agauss(0,1,1)/sqrt(w*l)}
.ends
.model pch.1 pmos level=14 version=4.8 lmin=0.2u lmax=1u wmin=0.5u wmax=8.001u
+ toxe=4n toxp=4n toxm=4n u0=0.009 dvt0=0.5 ku0=-2e-8 saref=1u sbref=1u
+ vth0={-(0.45+pfet_dvth+global_dvth)}
.model pch.2 pmos level=14 version=4.8 lmin=1u lmax=4.001u wmin=0.5u wmax=8.001u
+ toxe=4n toxp=4n toxm=4n u0=0.009 dvt0=0.5 ku0=-2e-8 saref=1u sbref=1u
+ vth0={-(0.45+pfet_dvth+global_dvth)}
