* SKY130's 1.8 V transistors, with the design kit's pins, parameters and defaults.
* Lengths are in micrometres, with or without `.option scale=1u`, which a plugin does not see.
* nrd, nrs and mult are accepted and ignored. As in the kit, it is m that multiplies.

.include sky130_01v8.lib
.include transient_noise.inc

* Without this, ngspice's default solver finds no operating point for a long ring.
.option pivrel=0.5

.subckt sky130_fd_pr__nfet_01v8 d g s b l=1 w=1 nf=1 m=1 ad=0 as=0 pd=0 ps=0
+ nrd=0 nrs=0 sa=0 sb=0 sd=0 mult=1
nsky130_fd_pr__nfet_01v8 d g s b sky130_01v8_n w={w*1e-6} l={l*1e-6} nf={nf} m={m}
+ ad={ad*1e-12} as={as*1e-12} pd={pd*1e-6} ps={ps*1e-6} sa={sa*1e-6} sb={sb*1e-6} sd={sd*1e-6}
+ noisefmax={noisefmax} noisefmin={noisefmin} noisescale={noisescale} noiseseed={noiseseed}
+ noisestream={agauss(0,1e12*(noisefmax>0),1)}
.ends

.subckt sky130_fd_pr__pfet_01v8 d g s b l=1 w=1 nf=1 m=1 ad=0 as=0 pd=0 ps=0
+ nrd=0 nrs=0 sa=0 sb=0 sd=0 mult=1
nsky130_fd_pr__pfet_01v8 d g s b sky130_01v8_p w={w*1e-6} l={l*1e-6} nf={nf} m={m}
+ ad={ad*1e-12} as={as*1e-12} pd={pd*1e-6} ps={ps*1e-6} sa={sa*1e-6} sb={sb*1e-6} sd={sd*1e-6}
+ noisefmax={noisefmax} noisefmin={noisefmin} noisescale={noisescale} noiseseed={noiseseed}
+ noisestream={agauss(0,1e12*(noisefmax>0),1)}
.ends
