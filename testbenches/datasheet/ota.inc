* A five-transistor OTA, of the transistors in ../variation/process.lib.
.subckt ota inp inn out bias vdd
xbias bias bias 0 0 nch w=8u l=2u
xtail tail bias 0 0 nch w=8u l=2u
xin1 mirror inp tail 0 nch w=8u l=1u
xin2 out inn tail 0 nch w=8u l=1u
xload1 mirror mirror vdd vdd pch w=16u l=1u nf=2
xload2 out mirror vdd vdd pch w=16u l=1u nf=2
.ends
