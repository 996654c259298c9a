* IHP SG13G2's low-voltage transistors, with the design kit's pins, parameters and defaults.
* Lengths are in metres. mm_ok, rfmode and pre_layout are accepted and ignored.
*
* Unless `as` is given, the junctions follow from the layout: the two outer diffusions are z1
* long and the inner ones z2. Both outer ones are sources when the number of fingers is even.

.include sg13g2_lv.lib
.include transient_noise.inc

* Without this, ngspice's default solver finds no operating point for a long ring.
.option pivrel=0.5

* Set this to 1 after the library for PSP's conventions, in which cgg leaves out the overlaps.
.param dropin_opstyle=0

.subckt sg13_lv_nmos d g s b w=0.35u l=0.34u ng=1 m=1 as=0 ad=0 ps=0 pd=0 trise=0
+ z1=0.34u z2=0.38u wmin=0.15u mm_ok=1 rfmode=0 pre_layout=1
.param finger={max(w/ng, wmin)} odd={ng - 2*floor(ng/2)}
.param source_run={(2 - odd)*z1 + floor((ng - 1)/2)*z2} drain_run={odd*z1 + floor(ng/2)*z2}
nsg13_lv_nmos d g s b sg13g2_lv_n w={w} l={l} nf={ng} m={m} dtemp={trise} opstyle={dropin_opstyle}
+ as={as > 0 ? as : finger*source_run}
+ ad={as > 0 ? ad : finger*drain_run}
+ ps={as > 0 ? ps : 2*(source_run + finger*(floor(ng/2) + 1))}
+ pd={as > 0 ? pd : 2*(drain_run + finger*floor((ng + 1)/2))}
+ noisefmax={noisefmax} noisefmin={noisefmin} noisescale={noisescale} noiseseed={noiseseed}
+ noisestream={agauss(0,1e12*(noisefmax>0),1)}
.ends

.subckt sg13_lv_pmos d g s b w=0.35u l=0.28u ng=1 m=1 as=0 ad=0 ps=0 pd=0 trise=0
+ z1=0.34u z2=0.38u wmin=0.15u mm_ok=1 rfmode=0 pre_layout=1
.param finger={max(w/ng, wmin)} odd={ng - 2*floor(ng/2)}
.param source_run={(2 - odd)*z1 + floor((ng - 1)/2)*z2} drain_run={odd*z1 + floor(ng/2)*z2}
nsg13_lv_pmos d g s b sg13g2_lv_p w={w} l={l} nf={ng} m={m} dtemp={trise} opstyle={dropin_opstyle}
+ as={as > 0 ? as : finger*source_run}
+ ad={as > 0 ? ad : finger*drain_run}
+ ps={as > 0 ? ps : 2*(source_run + finger*(floor(ng/2) + 1))}
+ pd={as > 0 ? pd : 2*(drain_run + finger*floor((ng + 1)/2))}
+ noisefmax={noisefmax} noisefmin={noisefmin} noisescale={noisescale} noiseseed={noiseseed}
+ noisestream={agauss(0,1e12*(noisefmax>0),1)}
.ends
