"""Small files in the layouts of DFT codes, with made-up numbers. Most steps hold Si and O."""

from ase import units

OUTCAR_HEAD = """ vasp.6.4.2 20Jul23 complex
 INCAR:
 POTCAR:    PAW_PBE Si_GW 04May2012
 POTCAR:    PAW_PBE O_s 07Sep2000
 POTCAR:    PAW_PBE Si_GW 04May2012
 POTCAR:    PAW_PBE O_s 07Sep2000
   ions per type =               1   1
   NELM   =     20;   NELMIN=  2; NELMDL= -5     # of ELM steps
"""


def outcar_step(energy=-7.5, iterations=5, learned=False):
    mark = "ML " if learned else ""
    scf = f"""--------------------------------------- Iteration      1({iterations:4})  ---------
  free energy    TOTEN  =        -1.00000000 eV
------------------------ aborting loop because EDIFF is reached ----------------
"""
    return f"""{"" if learned else scf}  {mark}FORCE on cell =-STRESS in cart. coord.  units (eV):
  in kB   -1000.00000-2000.00000    30.00000    60.00000    40.00000    50.00000
      direct lattice vectors                 reciprocal lattice vectors
     4.000000000  0.000000000  0.000000000     0.250000000  0.000000000  0.000000000
     0.000000000  5.000000000  0.000000000     0.000000000  0.200000000  0.000000000
     0.000000000-10.000000000  5.000000000     0.000000000  0.000000000  0.200000000
 POSITION                                       TOTAL-FORCE (eV/Angst){" (ML)" * learned}
 -----------------------------------------------------------------------------------
      0.00000      0.00000      0.00000         0.100000      0.200000      0.300000
      1.00000      1.25000      0.00000        -0.100000     -0.200000     -0.300000
 -----------------------------------------------------------------------------------
  free  energy {mark or "  "}TOTEN  =  {energy:18.8f} eV

  energy  without entropy=       -7.30000000  energy(sigma->0) =       -7.40000000
"""


def vasprun_head(pressure=0):
    return f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling>
 <parameters>
  <separator name="electronic"><i type="int" name="NELM">    4</i></separator>
  <separator name="ionic"><i name="PSTRESS">  {pressure:.8f}</i></separator>
  <separator name="response functions"><i type="int" name="NELM">     1</i></separator>
 </parameters>
 <atominfo><array name="atoms"><set>
  <rc><c>Si</c><c>   1</c></rc>
  <rc><c>O </c><c>   2</c></rc>
 </set></array></atominfo>
"""


def vasprun_step(energy=-7.5, iterations=2, learned=False):
    body = f""" <structure>
  <crystal><varray name="basis">
   <v> 4.0 0.0 0.0 </v><v> 0.0 5.0 0.0 </v><v> 0.0 -10.0 5.0 </v>
  </varray></crystal>
  <varray name="positions"><v> 0.0 0.0 0.0 </v><v> 0.25 0.25 0.0 </v></varray>
 </structure>
 <varray name="forces"><v> 0.1 0.2 0.3 </v><v> -0.1 -0.2 -0.3 </v></varray>
 <varray name="stress">
  <v> -1000.0 60.0 50.0 </v><v> 60.0 -2000.0 40.0 </v><v> 50.0 40.0 30.0 </v>
 </varray>
 <energy><i name="e_fr_energy"> {energy:.8f} </i><i name="e_0_energy"> -7.4 </i></energy>
"""
    scf = ' <scstep><energy><i name="e_fr_energy"> -1.0 </i></energy></scstep>\n' * iterations
    return body if learned else f"<calculation>\n{scf}{body}</calculation>\n"


ESPRESSO_HEAD = """
     Program PWSCF v.7.2 starts on  1Jan2024 at 12: 0: 0
     number of atoms/cell      =            2
     celldm(1)=  10.000000  celldm(2)=   0.000000  celldm(3)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.500000   1.000000 )
     site n.     atom                  positions (alat units)
         1           Si1 tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2           Oup tau(   2) = (   0.2500000   0.1000000   0.0000000  )
"""
ESPRESSO_MOVE = """
CELL_PARAMETERS (alat= 10.00000000)
   1.100000000   0.000000000   0.000000000
   0.000000000   1.000000000   0.000000000
   0.000000000   0.500000000   1.000000000

ATOMIC_POSITIONS (crystal)
Si1           0.0000000000        0.0000000000        0.0000000000    0   0   0
Oup           0.3000000000        0.1000000000        0.0000000000
"""
ESPRESSO_UNCONVERGED = """     Self-consistent Calculation
     convergence NOT achieved after 100 iterations: stopping
"""


def espresso_step(energy=-7.5):
    return f"""     Self-consistent Calculation
     total energy              =      -1.00000000 Ry
!    total energy              =   {energy:14.8f} Ry
     Forces acting on atoms (cartesian axes, Ry/au):

     atom    1 type  1   force =     0.10000000    0.20000000    0.30000000
     atom    2 type  2   force =    -0.10000000   -0.20000000   -0.30000000
     The non-local contrib.  to forces
     atom    1 type  1   force =     9.00000000    9.00000000    9.00000000
     atom    2 type  2   force =     9.00000000    9.00000000    9.00000000
          total   stress  (Ry/bohr**3)                   (kbar)     P=      294.21
   0.00100000   0.00060000   0.00050000          147.11       88.26       73.55
   0.00060000   0.00200000   0.00040000           88.26      294.21       58.84
   0.00050000   0.00040000   0.00300000           73.55       58.84      441.32
"""


CASTEP_HEAD = """ |      CCC   AA    SSS  TTTTT  EEEEE  PPPP        |
                                      Unit Cell
        Real Lattice(A)                      Reciprocal Lattice(1/A)
   4.0000000   0.0000000   0.0000000        1.5707963   0.0000000   0.0000000
   0.0000000   5.0000000   0.0000000        0.0000000   1.2566371   2.5132741
   0.0000000 -10.0000000   5.0000000        0.0000000   0.0000000   1.2566371
                         Total number of ions in cell =    2
"""


def castep_step(energy=-7.5, extra="", mark=""):
    return f"""            x  Element    Atom        Fractional coordinates of atoms  x
            x            Number           u          v          w      x
            x----------------------------------------------------------x
            x  Si:a         1         0.000000   0.000000   0.000000   x
            x  O            1         0.250000   0.250000   0.000000   x
      1  -1.00000000E+000  0.00000000E+000   1.00000000E-007       1.00  <-- SCF
Final energy, E             =  -7.3000000000     eV
Final free energy (E-TS)    =  {energy:.10f}     eV
NB est. 0K energy (E-0.5TS)      =  -7.4000000000     eV
{extra}
 ************************** {"Constrained " * bool(mark)}Forces **************************
 *               Cartesian components (eV/A)                *
 *                   x            y            z            *
 * Si:a      1      0.10000{mark}      0.20000      0.30000       *
 * O         1     -0.10000     -0.20000     -0.30000       *
 ***************** Stress Tensor *****************
 *          Cartesian components (GPa)           *
 *             x             y             z     *
 *  x    100.000000     -6.000000     -5.000000  *
 *  y     -6.000000    200.000000     -4.000000  *
 *  z     -5.000000     -4.000000     -3.000000  *
"""


CP2K_OUTPUT = """ DBCSR| CPU Multiplication driver                                           BLAS
 GLOBAL| Project name                                                        run
 GLOBAL| Run type                                                   ENERGY_FORCE
 CELL| Vector a [angstrom]:       4.000     0.000     0.000    |a| =       4.000
 CELL| Vector b [angstrom]:       0.000     5.000     0.000    |b| =       5.000
 CELL| Vector c [angstrom]:       0.000     0.000     6.000    |c| =       6.000
                             - Atoms:                                          2
 MODULE QUICKSTEP:  ATOMIC COORDINATES IN angstrom

  Atom  Kind  Element       X           Y           Z          Z(eff)       Mass

       1     1 Si  14    0.000000    0.000000    0.000000      4.00      28.0855
       2     2 O    8    1.600000    0.000000    0.000000      6.00      15.9994
  *** SCF run converged in    12 steps ***
 ENERGY| Total FORCE_EVAL ( QS ) energy [a.u.]:              -19.500000000000000

 ATOMIC FORCES in [a.u.]

 # Atom   Kind   Element          X              Y              Z
      1      1      Si          0.01000000     0.02000000     0.03000000
      2      2      O          -0.01000000    -0.02000000    -0.03000000
 STRESS| Analytical stress tensor [GPa]
 STRESS|                        x                   y                   z
 STRESS|      x        1.00000000000E+00   6.00000000000E-01   5.00000000000E-01
 STRESS|      y        6.00000000000E-01   2.00000000000E+00   4.00000000000E-01
 STRESS|      z        5.00000000000E-01   4.00000000000E-01   3.00000000000E+00
"""


RULE = "-" * 50

ABACUS = f"""                              ABACUS v3.4.0
 READING GENERAL INFORMATION
                  lattice constant (Bohr) = {1 / units.Bohr}
                               atom label = Si
             number of atom for this type = 1
                               atom label = O
             number of atom for this type = 1
DIRECT COORDINATES
    atom                   x                   y                   z     mag
taud_Si1            0.0000000000        0.0000000000        0.0000000000  0.0
taud_O1             0.4000000000        0.0000000000        0.0000000000  0.0
 Lattice vectors: (Cartesian coordinate: in unit of a_0)
                   +4                  +0                  +0
                   +0                  +5                  +0
                   +0                  +0                  +6
 charge density convergence is achieved
 final etot is -19.5 eV
 TOTAL-FORCE (eV/Angstrom)
 {RULE}
 Si1   0.01   0.02   0.03
 O1   -0.01  -0.02  -0.03
 TOTAL-STRESS (KBAR)
 {RULE}
 10.0  6.0  5.0
 6.0  20.0  4.0
 5.0  4.0  30.0
"""

GAUSSIAN = """ Entering Gaussian System, Link 0=g16
                          Input orientation:
 {rule}
 Center     Atomic      Atomic             Coordinates (Angstroms)
 Number     Number       Type             X           Y           Z
 {rule}
      1          9           0        0.000000    0.000000    0.000000
      2          1           0        0.900000    0.000000    0.000000
 {rule}
{warning} SCF Done:  E(RPBE-PBE) =  -100.250000000     A.U. after    9 cycles
 {rule}
 Center     Atomic                   Forces (Hartrees/Bohr)
 Number     Number              X              Y              Z
 {rule}
      1        9          -{x:.9f}   -{y:.9f}    0.000000000
      2        1           {x:.9f}    {y:.9f}    0.000000000
 {rule}
"""
